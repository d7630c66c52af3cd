"""The results of each study, as data. Their fields are the JSON reports' fields."""
