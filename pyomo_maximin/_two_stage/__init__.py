"""Min-max-min, by the column-and-constraint generation of Zeng and Zhao (2013)."""
