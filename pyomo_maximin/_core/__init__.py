"""The search core, which every class of problem shares: the keeper, the plugin and the schedule."""
