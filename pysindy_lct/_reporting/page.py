"""A whole result as one HTML file, which needs no other file, script or network."""

from __future__ import annotations

import base64
import html

from pysindy_lct._util.version import VERSION

from .summary import Summary

_STYLE = """
body { font-family: system-ui, sans-serif; line-height: 1.45; color: #222; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.5rem }
h4 { font-size: 1.1rem; margin: 1.6em 0 0.4em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.2em 1.2em 0.2em 0; border-bottom: 1px solid #ddd; vertical-align: top }
img { max-width: 100% }
footer { color: #666; font-size: 0.85rem; margin-top: 2rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DESCRIPTION = "The samples with their fit and forecast, the residuals, and charts of each delay"


def page_html(title: str, summary: Summary, png: bytes) -> str:
    """The summary, and the figure below it."""
    title = html.escape(title)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
{summary._repr_html_()}
<h4>Figure</h4>
<img alt="{_DESCRIPTION}" src="data:image/png;base64,{base64.b64encode(png).decode()}">
<footer>Fitted with pysindy-lct {VERSION}.</footer>
</body>
</html>
"""
