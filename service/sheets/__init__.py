"""A round of a calibration as a spreadsheet, for a lab that measures by hand."""
