"""Results as tables, charts, workbooks and HTML reports."""
