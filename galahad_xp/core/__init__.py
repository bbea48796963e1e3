"""What every solver shares and no array library touches: statuses, errors, options, the monitor."""
