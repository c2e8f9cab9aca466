"""Bilevel problems in MPS and AUX files, as MibS and the libraries of instances have them."""
