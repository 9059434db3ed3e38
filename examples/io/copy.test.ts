import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, expect, test } from 'vitest'
import { copy_file } from './copy.h'

const directory = mkdtempSync(join(tmpdir(), 'copy-'))
const [from, to] = [join(directory, 'from'), join(directory, 'to')]
writeFileSync(from, 'Some text')
afterAll(() => rmSync(directory, { recursive: true }))

// Each run of a sweep has private copies of the files that it changes.
function copy(): number {
  rmSync(to, { force: true })
  return copy_file(from, to)
}

test('leaks nothing, whichever call fails', () => {
  expect(copy).toSurviveIoFailure()
})

test('gives up on a disk that stays full', () => {
  expect(copy).toSurviveIoFailure({ functions: ['write'], persistent: true })
})

test('reports success only for a whole copy', () => {
  const copies = new Set<string>()
  expect(() => copy() === 0 && copies.add(readFileSync(to, 'utf8'))).toSurviveIoFailure({
    functions: ['read', 'write'],
  })
  expect([...copies]).toEqual(['Some text'])
})
