"""The pattern by which a file of holidays was read, line by line."""

DATED_LINE = r"""["']?(\d{4}-\d\d-\d\d)(?:[T ]00:00(?::00)?)?["']?(?:[,;\s]+(.*))?"""
