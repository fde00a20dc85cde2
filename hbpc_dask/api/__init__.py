"""What users call, and turning its arguments into a job."""
