"""The public functions, and the methods of `Model`."""
