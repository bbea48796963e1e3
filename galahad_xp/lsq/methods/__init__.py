"""The methods. Each works on a whole batch, and only proposes its answer."""
