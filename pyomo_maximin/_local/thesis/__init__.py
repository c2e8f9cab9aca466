"""The methods of the thesis, one to a file."""
