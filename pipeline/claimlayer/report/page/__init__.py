"""report.html, from the whole to the parts.

page       the order of the sections, for one segment or many
review_sections, sections, technical_sections     the sections: of any review, the evidence, and the fits
blocks     the text, charts and tables that a section holds; `templates/` sets them as HTML
charts, fit_charts     each chart as Vega-Lite, from the pieces in `vega`; `renderer` draws them
"""
