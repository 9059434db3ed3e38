// Finds a page's code blocks, with their markers and their output. README.md in this directory has the rules.
import { marked } from 'marked'
import { readText, root } from '../helpers/index.js'

const MARKER = /<!--\s*(not run|files|given|status):\s*(\S[\s\S]*?)\s*-->/g
const FILE_NAME = /^(?:\/\/|#) ([\w./-]+\.[a-z]+)(?:,.*)?\n/m
const OUTPUT_LANGUAGES = ['', 'text']

/** Returns the files that a block defines, if it starts with a file name. */
function parseFiles(code) {
  const [before, ...parts] = `${code}\n`.split(FILE_NAME)
  if (before !== '') return {}
  const files = {}
  while (parts.length > 0) {
    const [name, text] = parts.splice(0, 2)
    files[name] = text
  }
  return files
}

function makeBlock({ lang = '', text }, line, markers) {
  const valuesOf = (wanted) => markers.filter(([, name]) => name === wanted).map(([, , value]) => value)
  return {
    line,
    language: lang,
    code: text,
    files: parseFiles(text),
    whyNotRun: valuesOf('not run')[0],
    directories: valuesOf('files'),
    given: valuesOf('given'),
    statuses: valuesOf('status')[0]?.split(/\s+/).map(Number),
    output: undefined,
  }
}

function parseAllBlocks(markdown) {
  const blocks = []
  let markers = []
  let position = 0
  marked.walkTokens(marked.lexer(markdown), (token) => {
    if (token.type === 'html') markers.push(...token.raw.matchAll(MARKER))
    if (token.type !== 'code') return
    const lines = token.raw.trim().split('\n')
    const start = markdown.indexOf(lines[0], position)
    position = start
    for (const line of lines) position = markdown.indexOf(line, position) + line.length
    blocks.push(makeBlock(token, markdown.slice(0, start).split('\n').length, markers))
    markers = []
  })
  return blocks
}

/** An output block is merged into the block that prints it. An unmatched one remains, and cannot be run. */
export function parseBlocks(markdown) {
  const blocks = []
  for (const block of parseAllBlocks(markdown)) {
    const before = blocks.at(-1)
    const canPrint = ['sh', 'ts', 'js'].includes(before?.language) && !before.whyNotRun && before.output === undefined
    if (canPrint && OUTPUT_LANGUAGES.includes(block.language) && !block.whyNotRun) before.output = block.code
    else blocks.push(block)
  }
  return blocks
}

export function readPageBlocks(page) {
  return parseBlocks(readText(root, page))
}

/** Returns the lines of `shown`, starting at the first that matches no later line of `printed`. */
export function findUnprintedLines(shown, printed) {
  const linesOf = (text) => text.replace(/0x[\da-f]+/g, '0x').split('\n')
  const wanted = linesOf(shown)
    .map((line) => line.trim())
    .filter(Boolean)
  for (const line of linesOf(printed)) if (wanted.length > 0 && line.includes(wanted[0])) wanted.shift()
  return wanted
}
