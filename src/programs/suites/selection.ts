import { computeDigest } from '../../build/file-stamps.ts'
import type { Shard } from '../../report/shards.ts'
import type { RegisteredTest } from './registered-test.ts'
import { addFixtureTests, splitIntoIndependentGroups } from './test-dependencies.ts'

export type NameFilter = (name: string) => boolean

function tryCompileRegExp(source: string): RegExp | undefined {
  try {
    return new RegExp(source)
  } catch {
    return undefined
  }
}

/** A pattern that is exactly one of `names` means only that. Any other is a regular expression or a glob. */
export function createNameFilter(patterns: string[], names: string[]): NameFilter {
  const filters = patterns.map((pattern): NameFilter => {
    if (names.includes(pattern)) return (name) => name === pattern
    const glob = pattern
      .replace(/[^\w*?]/g, '\\$&')
      .replaceAll('*', '.*')
      .replaceAll('?', '.')
    const expressions = [tryCompileRegExp(pattern), tryCompileRegExp(`^${glob}$`)]
    return (name) => name.includes(pattern) || expressions.some((expression) => expression?.test(name))
  })
  return (name) => filters.some((filter) => filter(name))
}

export function findUnmatchedPatterns(patterns: string[], names: string[]): string[] {
  return patterns.filter((pattern) => !names.some(createNameFilter([pattern], names)))
}

/** The tests that match, with their fixtures. */
export function filterTests(allTests: RegisteredTest[], patterns: string[]): RegisteredTest[] {
  const matches = createNameFilter(
    patterns,
    allTests.map(({ name }) => name),
  )
  return addFixtureTests(
    allTests.filter(({ name }) => matches(name)),
    allTests,
  )
}

/** Tests that depend on one another stay in one shard. Shards with different `patterns` belong to different runs. */
export function selectShard(
  allTests: RegisteredTest[],
  index: number,
  count: number,
  patterns: string[] = [],
): { tests: RegisteredTest[]; shard: Shard } {
  const groups = splitIntoIndependentGroups(allTests).filter((_, position) => position % count === index - 1)
  const selectedTests = new Set(groups.flat())
  const suite = computeDigest([...allTests.map(({ name }) => name), ...patterns].join('\n'))
  return { tests: allTests.filter((test) => selectedTests.has(test)), shard: { index, count, suite } }
}
