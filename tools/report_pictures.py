"""Saves the pictures of a fit's report for the tutorial: report_pictures.py FIT docs/pictures"""

import base64
import io
import re
import sys
from pathlib import Path

from PIL import Image

NAMES = {
    "Held-out sweeps": "fit-held-out.png",
    "f-I and I-V curves": "fit-curves.png",
    "Each channel&#39;s share": "fit-channels.png",
    "Parameters": "fit-parameters.png",
}

fit, output = map(Path, sys.argv[1:])
output.mkdir(exist_ok=True)
for data, heading in re.findall(
    r'base64,([^"]+)" alt="([^"]+)"', (fit / "report.html").read_text()
):
    if heading in NAMES:
        picture = Image.open(io.BytesIO(base64.b64decode(data))).convert("RGB")
        picture.quantize(48).save(output / NAMES[heading], optimize=True)  # a third of the bytes
