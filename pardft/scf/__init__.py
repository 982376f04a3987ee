"""The self-consistent field: its loop, occupations and mixing. It knows no basis."""
