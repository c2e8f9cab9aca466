"""SCIP, from the extra `global`. Import these modules only once it is known to be installed."""
