"""The controlled terms of CSIP, the E-ARK SIP and METS."""

import mimetypes
import re
from functools import cache
from os.path import splitext

PACKAGE_TYPES = ("SIP", "AIP", "DIP", "AIU", "AIC")
STATUSES = ("CURRENT", "SUPERSEDED")
RECORD_STATUSES = ("NEW", "SUPPLEMENT", "REPLACEMENT", "TEST", "VERSION", "DELETE", "OTHER")
GROUP_USES = ("Documentation", "Schemas", "Representations", "Metadata")
AIP_PROFILE = "https://earkdip.dilcis.eu/profile/E-ARK-AIP-v2-2-0.xml"
SIP_PROFILES = (
    "https://earksip.dilcis.eu/profile/E-ARK-SIP-v2-2-0.xml",
    "https://earksip.dilcis.eu/profile/E-ARK-SIP.xml",
)
# The vocabulary mixes hyphens and dashes. Here all are hyphens, and either is accepted.
CATEGORIES = (
    *("Textual works - Print", "Textual works - Digital", "Textual works - Electronic Serials"),
    "Digital Musical Composition (score-based representations)",
    *("Musical Scores - Print", "Musical Scores - Digital"),
    *("Photographs - Print", "Photographs - Digital", "Microforms"),
    *("Other Graphic Images - Print", "Other Graphic Images - Digital"),
    *("Audio - On Tangible Medium (digital or analog)", "Audio - Media-independent (digital)"),
    *("Motion Pictures - Digital and Physical Media", "Video - File-based and Physical Media"),
    *("Software", "Software and Video Games", "Email", "Datasets", "Databases", "Geospatial Data"),
    *("Geographic Information System (GIS) - Vector Data", "GIS Raster and Georeferenced Images"),
    *("GIS Vector and Raster Combined", "Non-GIS Cartographic", "2D and 3D Computer Aided Design"),
    "Design (schematics, architectural drawings) - Print",
    "Scanned 3D Objects (output from photogrammetry scanning)",
    *("Websites", "Web Archives", "Collection", "Event", "Image", "Interactive resource"),
    *("Moving image", "Sound", "Still image", "Text", "Physical object", "Service", "Mixed"),
    "Other",
)
# The vocabulary and the schema spell the archival terms differently, and both are here.
INFORMATION_TYPES = (
    *("ERMS", "SIARD1", "SIARD2", "SIARDDK", "GeoData", "MIXED"),
    *("citscarchival_v1_0", "cscarchival_v1_0", "citcarchival_v1_0", "citsarchival_v1_0"),
    *("csarchival_v1_0", "citserms_v2_1", "citserms_v3_0", "citspremis_v1_0", "cspremis_v1_0"),
    *("citsehpj_v1_0", "citsehpj_v2_0", "citsehcr_v1_0", "citssiard_v1_0"),
    *("citsgeospatial_v3_0", "cits3dpm_v1_0"),
)
METADATA_TYPES = (
    *("MARC", "MODS", "EAD", "DC", "NISOIMG", "LC-AV", "VRA", "TEIHDR", "DDI", "FGDC", "LOM"),
    *("PREMIS", "PREMIS:OBJECT", "PREMIS:AGENT", "PREMIS:RIGHTS", "PREMIS:EVENT", "TEXTMD"),
    *("METSRIGHTS", "ISO 19115:2003 NAP", "EAC-CPF", "LIDO", "OTHER"),
)
CHECKSUM_TYPES = (
    *("Adler-32", "CRC32", "HAVAL", "MD5", "MNP", "SHA-1", "SHA-256", "SHA-384", "SHA-512"),
    *("TIGER", "WHIRLPOOL"),
)

_MEDIA_TYPE = re.compile(
    r"(?:application|audio|font|haptics|image|message|model|multipart|text|video)"
    r"/([a-z0-9][a-z0-9!#$&^_.+-]{0,126})"
)
_EVERYDAY = {
    **dict.fromkeys((".xml", ".xsd"), "application/xml"),
    **dict.fromkeys((".jpg", ".jpeg"), "image/jpeg"),
    ".txt": "text/plain",
    ".html": "text/html",
    ".pdf": "application/pdf",
    ".png": "image/png",
}
_ALSO_KNOWN = (
    *("application/xml", "application/xml-dtd", "application/gzip", "application/rtf"),
    *("text/rtf", "text/markdown", "text/javascript", "application/sql", "application/warc"),
    *("image/jp2", "image/jpx", "image/webp", "audio/wav", "audio/flac", "audio/mp4", "audio/ogg"),
    *("application/mp4", "application/mxf", "application/dicom", "application/mbox"),
)


@cache
def _known_types() -> set[str]:
    """Python's own table, and not this machine's, so that a verdict is the same everywhere."""
    return {*mimetypes.MimeTypes().types_map[True].values(), *_ALSO_KNOWN}


def media_type_fault(stated: str, path: str | None) -> str | None:
    """IANA's list is not at hand, so an unknown type is doubted only for an everyday file."""
    bare = stated.partition(";")[0].strip().lower()
    if not (match := _MEDIA_TYPE.fullmatch(bare)) or len(stated) > 256:
        return "is not a media type"
    usual = _EVERYDAY.get(splitext(path or "")[1].lower())
    if usual and bare not in _known_types() and not re.search(r"^x-|[.+]", match[1]):
        return f"is not a known media type; such a file is usually {usual}"
    return None
