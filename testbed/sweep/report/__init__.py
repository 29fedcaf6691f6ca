"""A sweep's statistics, tables, figures and page."""
