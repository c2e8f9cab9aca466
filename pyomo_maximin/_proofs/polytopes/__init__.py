"""The vertices of a polyhedral X, however its rows are written."""
