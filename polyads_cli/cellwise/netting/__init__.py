"""Terms net of the fixed effects, by weighted least squares on the table."""
