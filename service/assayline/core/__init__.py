"""Settings, database, errors, jobs and paging: what every feature stands on."""
