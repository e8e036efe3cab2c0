"""What a reader sees of a report."""

from html.parser import HTMLParser

from pypdf import PdfReader

TITLE = "=1+1 <script> & µ"


class Page(HTMLParser):
    """The tags of an HTML file, as (name, attributes), and its text."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    @property
    def sections(self):
        return [attributes["id"] for tag, attributes in self.tags if tag == "section"]


def pdf_text(path):
    return "\n".join(page.extract_text() for page in PdfReader(path).pages)
