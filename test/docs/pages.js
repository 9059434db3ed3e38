// Reads the manual's pages as Markdown.
import { marked } from 'marked'
import { globSync } from 'tinyglobby'
import { readText, root } from '../helpers/index.js'

export const PAGES = globSync(['README.md', 'CONTRIBUTING.md', 'docs/**/*.md'], { cwd: root }).sort()

export function readTokens(page) {
  return marked.lexer(readText(root, page))
}

/** The tokens of one type, at any depth, in the page's order. */
export function findTokens(tokens, type) {
  const found = []
  marked.walkTokens(tokens, (token) => {
    if (token.type === type) found.push(token)
  })
  return found
}

/** The anchor that GitHub gives a heading. */
export function toAnchor(heading) {
  return heading.text
    .toLowerCase()
    .replace(/[^\p{L}\p{N} _-]/gu, '')
    .replaceAll(' ', '-')
}

/** The tokens from each heading up to the next one of any level, by the heading's anchor. */
export function readSections(page) {
  const sections = new Map()
  let current = []
  for (const token of readTokens(page)) {
    if (token.type === 'heading') {
      current = []
      sections.set(toAnchor(token), current)
    }
    current.push(token)
  }
  return sections
}

/** One entry for each code span in the first column of a section's tables, with the text of its row's cells. */
export function listTableEntries(section = []) {
  const rows = findTokens(section, 'table').flatMap((table) => table.rows)
  return rows.flatMap((row) =>
    findTokens(row[0].tokens, 'codespan').map(({ text }) => ({ code: text, cells: row.map((cell) => cell.text) })),
  )
}

/** The names that a section's tables explain, without their parameters, in sorted order. */
export function listEntryNames(section) {
  return listTableEntries(section)
    .map(({ code }) => code.replace(/[(<].*/, ''))
    .sort()
}
