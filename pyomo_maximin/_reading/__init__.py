"""From a Pyomo model to a Program. Every modelling error is raised here."""
