"""The Newton equations on a face, which is a choice of the variables that are free."""
