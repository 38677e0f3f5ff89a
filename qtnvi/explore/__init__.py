"""Making the survey: where the mass is, who depends on whom, and whether there is more elsewhere."""
