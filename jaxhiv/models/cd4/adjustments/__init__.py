"""What stands between case records and yearly counts: missing values, delays and migration."""
