"""The routes. They gather what a template needs, and judge nothing."""
