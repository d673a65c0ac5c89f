"""Tools that write configs: from a survey's files, or from the ini file of ares3."""
