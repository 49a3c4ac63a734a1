"""Rewords the API's messages for the console, so that they name its own controls and pages."""

import re

_CONTROLS = {
    "sample_column": "Sample column",
    "reference_column": "Column of lab values",
    "reference_unit": "Unit in the file",
    "analyte_column": "Column of analytes",
    "analyte_label": "Rows of the analyte",
    "convert_units": "Other units",
    "reference_file": "Lab values",
    "reference_sample_column": "Sample column of the lab file",
    "reference_sheet": "Sheet of the lab file",
    "predicted_column": "Column of predictions",
    "validation_file": "Independent validation samples",
    "batch_column": "Column of batches",
    "instrument_column": "Column of instruments",
    "keep": "Samples to keep",
    "replicate_rule": "Replicates",
    "orientation": "Spectra are",
    "decimal_mark": "Decimal mark",
    "axis_unit": "Axis unit",
    "signal": "Signal",
    "negatives": "Negative values",
    "exclude": "Samples to exclude",
    "max_components": "Most components",
    "outlier_rounds": "Outlier rounds",
    "max_samples": "Most samples",
    "replace": "Samples to replace",
    "cd_beta": "Wanted CDβ",
    "raise_at": "Raise at",
    "of_last": "Of the last",
    "clear_at": "Clear at",
    "expires_at": "Expires",
}
_CHOICES = {
    "true": "Convert",
    "repeated_id": "Same id",
    "suffix": "Id with a suffix",
    "clip": "Set to 0",
    "shift": "Lift the spectrum",
}
_PHRASES = {
    "POST /v1/limits": "“Set a limit”",
    "POST /v1/sensors": "the Admin page",
    "GET /v1/monitoring": "The Monitoring page",
    "/v1/files/preview": "the New calibration page",
    "cross_validated": "cross-validated",
    "give skip_archived=true": "choose “Export: Without the archive”",
    "Give it in the field `reason` or in the header X-Reason": "Say why you make this one",
}
# Quoted text is the user's own, such as a column's name. An option is recognised by "_", "=" or backticks.
_PARTS = re.compile(
    rf"""(?<!\w)'[^']*'|"[^"]*"|“[^”]*”|(?P<phrase>{"|".join(_PHRASES)})"""
    r"|(?<![\w/.-])(?P<tick>`)?(?P<option>[a-z_]+)(?:=(?P<choice>\w+))?(?(tick)`|(?![\w/-]|\.\w))"
)


def _reword(match: re.Match[str]) -> str:
    option, choice = match["option"], match["choice"]
    if match["phrase"]:
        return _PHRASES[match["phrase"]]
    if option not in _CONTROLS or not (choice or match["tick"] or "_" in option):
        return match[0]
    return (
        f"“{_CONTROLS[option]}: {_CHOICES.get(choice, choice.replace('_', ' '))}”"
        if choice
        else f"“{_CONTROLS[option]}”"
    )


def in_console_words(message: str) -> str:
    """Return a message in which API options and routes are replaced by the console's labels for them."""
    return _PARTS.sub(_reword, message)
