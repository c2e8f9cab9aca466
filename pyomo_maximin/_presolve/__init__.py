"""Remove what cannot change the answer, a reduction a file, and lead the answer back to the model as written."""
