"""The Polyads method: list the active polyads, minimise their loss, and sum the variance over faces."""
