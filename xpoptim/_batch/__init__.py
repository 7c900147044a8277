"""The problems of one call as frozen records: rows of data, their bounds and their scales."""
