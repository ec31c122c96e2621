"""Search for the most effective site, then confirm it on fresh trials against shams."""
