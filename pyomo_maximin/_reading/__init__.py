"""From a Pyomo model to a Program. Every modelling error is raised here.

`model.read` takes these steps:

1. `components` sorts the active components by player.
2. `expressions` turns each expression into a form, which `term_table` defines. A part that is not linear in y, or not
   smooth in x, becomes one of the `atoms`.
3. `forms` reads every objective and row in that way, and replaces the atoms by columns, rows and convex terms.
4. `matrices` turns the forms into the Program's arrays.
"""
