"""The default method and the stages that only it runs."""
