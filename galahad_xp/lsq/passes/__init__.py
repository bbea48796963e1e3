"""Problems that take several solves: with heavy rows, with no least objective, or with many minimizers."""
