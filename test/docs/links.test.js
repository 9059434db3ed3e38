import { existsSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { expect, test } from 'vitest'
import { root } from '../helpers/index.js'
import { findTokens, PAGES, readSections, readTokens } from './pages.js'

/** Returns each link within the repository, with its path from the root. */
function listLinks(page) {
  const hrefs = findTokens(readTokens(page), 'link').map(({ href }) => href)
  return hrefs
    .filter((href) => !/^[a-z]+:/.test(href))
    .map((href) => {
      const [path, anchor] = href.split('#')
      return { href, anchor, target: path ? join(dirname(page), path) : page }
    })
}

function isValidLink({ target, anchor }) {
  return existsSync(join(root, target)) && (!anchor || readSections(target).has(anchor))
}

test.each(PAGES)('each link in %s leads to a file, and to a heading in it', (page) => {
  const broken = listLinks(page).filter((link) => !isValidLink(link))
  expect(broken.map(({ href }) => href)).toEqual([])
})

test('the README links to every page', () => {
  const linked = ['README.md', ...listLinks('README.md').map(({ target }) => target)]
  expect(PAGES.filter((page) => !linked.includes(page))).toEqual([])
})
