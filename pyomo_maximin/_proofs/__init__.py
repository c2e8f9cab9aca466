"""The global search: a keeper of the incumbent and the bound, and the plugins that offer it points and bounds."""
