"""The experiments, and what runs and reports them on any testbed."""
