"""What every part builds on: records, domains, errors, limits, schedules and Black's formula."""
