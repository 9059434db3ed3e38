import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { findImportViolations, LAYERS } from '../../ci/check-imports.js'
import { createDirectory, root } from '../helpers/index.js'
import { listTableEntries, readSections } from './pages.js'

test('the architecture page lists every directory of src/, in the order that the lint enforces', () => {
  const documented = listTableEntries(readSections('docs/architecture.md').get('directories')).map(
    ({ code }) => code.split('/')[1],
  )
  const enforced = LAYERS
  const present = readdirSync(join(root, 'src'), { withFileTypes: true }).filter((entry) => entry.isDirectory())
  expect(documented).toEqual(enforced)
  expect(documented.toSorted()).toEqual(present.map(({ name }) => name).sort())
})

test('the lint rejects an upward import, a lazy one too, and a directory with no layer', () => {
  const sourceDirectory = createDirectory({
    'session/host-state/static.ts': "import { load } from '../../library/load.ts'",
    'session/lazy.ts': "await import('../library/load.ts')",
    'library/downward.ts': "import { Host } from '../session/host.ts'\nimport { count } from '../text.ts'",
    'new-layer/index.ts': '',
  })
  const subjects = findImportViolations(sourceDirectory).map((message) => message.split(' ')[0])
  expect(subjects.sort()).toEqual(['src/new-layer', 'src/session/host-state/static.ts', 'src/session/lazy.ts'])
})
