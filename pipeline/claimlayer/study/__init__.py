"""The study file: what to read, what to fit and which ranges to draw.

Each table of the TOML file is a frozen pydantic model that checks its keys. Read in this order:

1. `section`: the base class of those models, and the wording of their faults.
2. `study`: the whole `Study`, its top-level keys, and how it is loaded and changed.
3. `table_sections`: `[calendar]`, `[losses]`, `[claims]` and `[exposure]`.
4. `model_section`, `ranges_section` and `report_section`: one table each.
"""
