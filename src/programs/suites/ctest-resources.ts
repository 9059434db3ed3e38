import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { getErrorMessage } from '../../errors.ts'
import { shortenPath } from '../../findings/format-findings.ts'
import { requireLazily } from '../../package.ts'
import { CTEST_FILE } from './ctest-query.ts'
import type { EnvironmentChange, ResourceRequest } from './registered-test.ts'

/**
 * CTest's resource allocation. Tests that request a type of resource hold a lock on that type, so each allocates from
 * the whole specification, in whichever process it runs.
 */

interface CTestResource {
  id: string
  freeSlotCount: number
}

interface ResourceRequirement {
  type: string
  slotCount: number
  /** The resource that is allocated to it. */
  id?: string
}

export type ResourceAllocation =
  { environment: EnvironmentChange[] } | { state: 'skipped' | 'not-run'; message: string }

/** CTest 3.28 to 3.31 apply GENERATED_RESOURCE_SPEC_FILE, but do not list it. */
export function findGeneratedSpecFile(topDirectory: string): string | undefined {
  const { globSync } = requireLazily('tinyglobby') as typeof import('tinyglobby')
  return globSync(`**/${CTEST_FILE}`, { cwd: topDirectory, followSymbolicLinks: false })
    .map((file) => / GENERATED_RESOURCE_SPEC_FILE "([^"]+)"/.exec(readFileSync(join(topDirectory, file), 'utf8'))?.[1])
    .find(Boolean)
}

function readSpecFile(path: string): Map<string, CTestResource[]> {
  const [resourcesByType] = JSON.parse(readFileSync(path, 'utf8')).local
  const entries = Object.entries<{ id: string; slots?: number }[]>(resourcesByType ?? {})
  return new Map(
    entries.map(([type, resources]) => [
      type,
      resources.map(({ id, slots = 1 }) => ({ id, freeSlotCount: slots })).sort((a, b) => (a.id < b.id ? -1 : 1)),
    ]),
  )
}

/** Gives each requirement the resource with the most free slots, and backtracks. Returns whether all have one. */
function assignResources([requirement, ...remaining]: ResourceRequirement[], unsorted: CTestResource[]): boolean {
  if (!requirement) return true
  const resources = unsorted.toSorted((a, b) => b.freeSlotCount - a.freeSlotCount)
  return resources.some(({ id, freeSlotCount }, index) => {
    if (freeSlotCount < requirement.slotCount || freeSlotCount === resources[index - 1]?.freeSlotCount) return false
    requirement.id = id
    const reduced = { id, freeSlotCount: freeSlotCount - requirement.slotCount }
    return assignResources(remaining, resources.with(index, reduced))
  })
}

function getGroupVariables(group: ResourceRequirement[], index: number): [name: string, value: string][] {
  const prefix = `CTEST_RESOURCE_GROUP_${index}`
  const types = [...new Set(group.map(({ type }) => type))].sort()
  const formatType = (type: string): string =>
    group.flatMap((entry) => (entry.type === type ? `id:${entry.id},slots:${entry.slotCount}` : [])).join(';')
  return [
    [prefix, types.join()],
    ...types.map((type): [string, string] => [`${prefix}_${type.toUpperCase()}`, formatType(type)]),
  ]
}

export function allocateResources({ specFile, groups, skipsIfInsufficient }: ResourceRequest): ResourceAllocation {
  let available: Map<string, CTestResource[]>
  try {
    available = readSpecFile(specFile)
  } catch (error) {
    const message = `the resource specification ${shortenPath(specFile)} cannot be read: ${getErrorMessage(error)}`
    return { state: 'not-run', message }
  }
  const allocated: ResourceRequirement[][] = structuredClone(groups)
  for (const [type, requirements] of Map.groupBy(allocated.flat(), (requirement) => requirement.type)) {
    requirements.sort((a, b) => b.slotCount - a.slotCount)
    if (assignResources(requirements, available.get(type) ?? [])) continue
    const message = `its RESOURCE_GROUPS need more "${type}" than ${shortenPath(specFile)} has.`
    return { state: skipsIfInsufficient ? 'skipped' : 'not-run', message }
  }
  const variables = [['CTEST_RESOURCE_GROUP_COUNT', String(groups.length)], ...allocated.flatMap(getGroupVariables)]
  return { environment: variables.map(([name = '', value]) => ({ operation: 'set', name, value })) }
}
