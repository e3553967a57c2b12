"""The function block as a PLCopen XML project (TC6, version 2.01), ready to import."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from lgcn_runtime.version import __version__
from lgcn_trainer.export.languages.printer import comment_text
from lgcn_trainer.export.languages.to_st import Block, Declaration

_SECTIONS = {
    "VAR_INPUT": ("inputVars", {}),
    "VAR_OUTPUT": ("outputVars", {}),
    "VAR CONSTANT": ("localVars", {"constant": "true"}),
    "VAR RETAIN": ("localVars", {"retain": "true"}),
    "VAR": ("localVars", {}),
}
# The schema asks for a time. With a fixed one, equal models give equal files.
_NO_TIME = "2000-01-01T00:00:00"


def plcopen_xml(block: Block) -> str:
    project = Element("project", xmlns="http://www.plcopen.org/xml/tc6_0201")
    SubElement(
        project, "fileHeader", companyName="", productName="lightgcnet",
        productVersion=__version__, creationDateTime=_NO_TIME,
    )  # fmt: skip
    scales = SubElement(SubElement(project, "contentHeader", name=block.name), "coordinateInfo")
    for language in ("fbd", "ld", "sfc"):
        SubElement(SubElement(scales, language), "scaling", x="1", y="1")
    types = SubElement(project, "types")
    SubElement(types, "dataTypes")
    unit = SubElement(SubElement(types, "pous"), "pou", name=block.name, pouType="functionBlock")
    interface = SubElement(unit, "interface")
    for section, declarations in block.sections.items():
        variables = SubElement(interface, *_SECTIONS[section])
        for declaration in declarations:
            _variable(variables, declaration)
    _text(SubElement(unit, "body"), "ST", block.body)
    _text(unit, "documentation", "\n".join(map(comment_text, block.heading.split("\n"))))
    SubElement(SubElement(project, "instances"), "configurations")
    indent(project)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(project, "unicode")}\n'


def _variable(parent: Element, declaration: Declaration) -> None:
    variable = SubElement(parent, "variable", name=declaration.name)
    kind = SubElement(variable, "type")
    if declaration.size:
        array = SubElement(kind, "array")
        SubElement(array, "dimension", lower="0", upper=str(declaration.size - 1))
        kind = SubElement(array, "baseType")
    SubElement(kind, declaration.type)
    if declaration.initial:
        SubElement(SubElement(variable, "initialValue"), "simpleValue", value=declaration.initial)
    # An editor puts this into a comment.
    _text(variable, "documentation", comment_text(declaration.note))


def _text(parent: Element, tag: str, text: str) -> None:
    SubElement(SubElement(parent, tag), "xhtml", xmlns="http://www.w3.org/1999/xhtml").text = text
