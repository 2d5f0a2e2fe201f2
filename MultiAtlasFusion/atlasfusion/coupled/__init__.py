"""Registration and segmentation solved together (Alchatzidis, Sotiras and Paragios, BMVC 2014)."""
