import type { RegisteredTest } from './registered-test.ts'

/** How tests depend on one another. */

function hasCommonName(first: string[] = [], second: string[] = []): boolean {
  return first.some((name) => second.includes(name))
}

/** Whether `other` sets up a fixture that `test` needs. */
export function isSetUpFor(test: RegisteredTest, other: RegisteredTest): boolean {
  return (
    test.origin === other.origin && hasCommonName(test.constraints.fixturesRequired, other.constraints.fixturesSetup)
  )
}

function isFixtureOf(test: RegisteredTest, other: RegisteredTest): boolean {
  return (
    isSetUpFor(test, other) ||
    (test.origin === other.origin &&
      hasCommonName(test.constraints.fixturesRequired, other.constraints.fixturesCleanup))
  )
}

/** The tests among `allTests` that must finish before `test` starts. */
export function findPredecessors(test: RegisteredTest, allTests: RegisteredTest[]): RegisteredTest[] {
  const { dependsOn = [], fixturesRequired, fixturesCleanup } = test.constraints
  if (dependsOn.length === 0 && !fixturesRequired && !fixturesCleanup) return []
  return allTests.filter((other) => {
    if (other === test || other.origin !== test.origin) return false
    const usesFixture =
      hasCommonName(fixturesCleanup, other.constraints.fixturesRequired) ||
      hasCommonName(fixturesCleanup, other.constraints.fixturesSetup)
    return dependsOn.includes(other.name) || isSetUpFor(test, other) || usesFixture
  })
}

export function hasCommonLock(test: RegisteredTest, other: RegisteredTest): boolean {
  return test.origin === other.origin && hasCommonName(test.constraints.locks, other.constraints.locks)
}

/** Returns `selectedTests` with their fixtures' setup and cleanup tests, in the order of `allTests`. */
export function addFixtureTests(selectedTests: RegisteredTest[], allTests: RegisteredTest[]): RegisteredTest[] {
  const requiredTests = new Set(selectedTests)
  for (const test of requiredTests)
    if (test.constraints.fixturesRequired && !test.skipReason)
      for (const other of allTests) if (isFixtureOf(test, other)) requiredTests.add(other)
  return allTests.filter((test) => requiredTests.has(test))
}

/** Splits `tests` into batches that run one after another. Each barrier is a batch of its own. */
export function splitAtBarriers(tests: RegisteredTest[]): RegisteredTest[][] {
  const batches: RegisteredTest[][] = [[]]
  for (const test of tests) {
    if (test.constraints.isBarrier) batches.push([test], [])
    else batches.at(-1)?.push(test)
  }
  return batches
}

/** Splits tests into the smallest groups that share no dependency and no lock. */
export function splitIntoIndependentGroups(allTests: RegisteredTest[]): RegisteredTest[][] {
  const groupByTest = new Map(allTests.map((test) => [test, [test]]))
  for (const test of allTests) {
    const lockContenders = test.constraints.locks ? allTests.filter((other) => hasCommonLock(test, other)) : []
    for (const other of [...findPredecessors(test, allTests), ...lockContenders]) {
      const [targetGroup = [], sourceGroup = []] = [groupByTest.get(other), groupByTest.get(test)]
      if (targetGroup === sourceGroup) continue
      targetGroup.push(...sourceGroup)
      for (const member of sourceGroup) groupByTest.set(member, targetGroup)
    }
  }
  return [...new Set(groupByTest.values())].map((group) =>
    group.sort((a, b) => allTests.indexOf(a) - allTests.indexOf(b)),
  )
}
