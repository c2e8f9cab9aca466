"""The components that users write models with, and what the package knows of Pyomo's insides."""
