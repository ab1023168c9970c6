"""One cortical column at several thalamic rates, and the report on its surface potential."""
