import { test } from 'vitest'

/**
 * vitest sets up a file- or worker-scoped fixture inside the first test that uses it, and has no hook around that.
 * This module therefore patches vitest's private fixture registry, and wraps each fixture's function.
 */

interface Fixture {
  scope: keyof FixtureRunners
  value: unknown
  parent?: Fixture
}

interface FixtureRegistry {
  get(suite: unknown): Map<string, Fixture>
}

/** Runs a fixture's whole function: its set-up, the wait in `use`, and its teardown. */
type FixtureRunner = (run: () => Promise<unknown>) => Promise<unknown>

export interface FixtureRunners {
  test: FixtureRunner
  file: FixtureRunner
  /** If absent, worker-scoped fixtures become file-scoped, so that their teardown can still fail the file. */
  worker?: FixtureRunner
}

const wrapped = new WeakSet<object>()
let runners: FixtureRunners

/** Returns the prototype of vitest's registries, which is available only while a file is being collected. */
export function getFixtureRegistry(): FixtureRegistry | undefined {
  const extended = test.extend({}) as unknown as Record<symbol, { getFixtures?: () => FixtureRegistry } | undefined>
  const registry = Object.getOwnPropertySymbols(extended)
    .map((key) => extended[key]?.getFixtures?.())
    .find(Boolean)
  return registry && Object.getPrototypeOf(registry)
}

export function interceptFixtures(registry: FixtureRegistry | undefined, newRunners: FixtureRunners): void {
  runners = newRunners
  if (!registry?.get || wrapped.has(registry)) return
  wrapped.add(registry)
  const { get } = registry
  registry.get = function (this: FixtureRegistry, suite: unknown): Map<string, Fixture> {
    const fixtures = get.call(this, suite)
    for (const fixture of fixtures.values()) wrapFixture(fixture)
    return fixtures
  }
}

function wrapFixture(fixture: Fixture): void {
  if (fixture.parent) wrapFixture(fixture.parent)
  if (wrapped.has(fixture)) return
  wrapped.add(fixture)
  if (!runners[fixture.scope]) fixture.scope = 'file'
  const original = fixture.value
  if (typeof original === 'function')
    fixture.value = Object.assign((...args: unknown[]) => runners[fixture.scope]?.(() => original(...args)), original)
}
