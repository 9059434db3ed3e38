import { existsSync } from 'node:fs'
import { join } from 'node:path'
import type { ListedTest } from './ctest-query.ts'
import { parseAssignment } from './environment.ts'
import type { EnvironmentChange } from './registered-test.ts'

/** A test's properties, as `ctest --show-only=json-v1` gives them. */

export interface CTestProperties {
  COST?: number
  DEPENDS?: string[]
  DISABLED?: boolean
  ENVIRONMENT?: string[]
  ENVIRONMENT_MODIFICATION?: string[]
  FAIL_REGULAR_EXPRESSION?: string[]
  FIXTURES_CLEANUP?: string[]
  FIXTURES_REQUIRED?: string[]
  FIXTURES_SETUP?: string[]
  GENERATED_RESOURCE_SPEC_FILE?: string
  PASS_REGULAR_EXPRESSION?: string[]
  PROCESSORS?: number
  REQUIRED_FILES?: string[]
  RESOURCE_ERROR_ACTION?: string
  RESOURCE_GROUPS?: { requirements: { '.type': string; slots: number }[] }[]
  RESOURCE_LOCK?: string[]
  RUN_SERIAL?: boolean
  SKIP_REGULAR_EXPRESSION?: string[]
  SKIP_RETURN_CODE?: number
  TIMEOUT?: number
  TIMEOUT_AFTER_MATCH?: { timeout: number; regex: string[] }
  TIMEOUT_SIGNAL_GRACE_PERIOD?: number
  TIMEOUT_SIGNAL_NAME?: NodeJS.Signals
  WILL_FAIL?: boolean
  WORKING_DIRECTORY?: string
}

const IMPLEMENTED_PROPERTIES: Record<keyof CTestProperties, true> = {
  COST: true,
  DEPENDS: true,
  DISABLED: true,
  ENVIRONMENT: true,
  ENVIRONMENT_MODIFICATION: true,
  FAIL_REGULAR_EXPRESSION: true,
  FIXTURES_CLEANUP: true,
  FIXTURES_REQUIRED: true,
  FIXTURES_SETUP: true,
  GENERATED_RESOURCE_SPEC_FILE: true,
  PASS_REGULAR_EXPRESSION: true,
  PROCESSORS: true,
  REQUIRED_FILES: true,
  RESOURCE_ERROR_ACTION: true,
  RESOURCE_GROUPS: true,
  RESOURCE_LOCK: true,
  RUN_SERIAL: true,
  SKIP_REGULAR_EXPRESSION: true,
  SKIP_RETURN_CODE: true,
  TIMEOUT: true,
  TIMEOUT_AFTER_MATCH: true,
  TIMEOUT_SIGNAL_GRACE_PERIOD: true,
  TIMEOUT_SIGNAL_NAME: true,
  WILL_FAIL: true,
  WORKING_DIRECTORY: true,
}

const IGNORED_PROPERTIES = [
  // For dashboards and for selecting tests.
  'ATTACHED_FILES',
  'ATTACHED_FILES_ON_FAIL',
  'LABELS',
  'MEASUREMENT',
  // Only for `ctest --repeat`.
  'FIXTURE_REPEAT_MODE',
  // A hint, which a CTest that is linked to the system's libuv ignores too.
  'PROCESSOR_AFFINITY',
]

const MODIFICATION = /^([^=]*)=(?:(set|unset|reset)|(string|path_list|cmake_list)_(append|prepend)):(.*)$/s
const SEPARATORS: Record<string, string> = { string: '', path_list: ':', cmake_list: ';' }

export function getProperties({ properties = [] }: ListedTest): CTestProperties {
  return Object.fromEntries(properties.map(({ name, value }) => [name, value]))
}

/** `cmakeRoot` is the directory that holds CMake's modules and documentation. */
export function findUnsupportedReason(properties: CTestProperties, cmakeRoot: string | undefined): string | undefined {
  for (const [name, value] of Object.entries(properties)) {
    if (Object.hasOwn(IMPLEMENTED_PROPERTIES, name) || IGNORED_PROPERTIES.includes(name)) continue
    // CTest also lists the properties that a project invents. They are strings, and have no effect.
    const isBuiltIn =
      typeof value !== 'string' || (cmakeRoot && existsSync(join(cmakeRoot, 'Help/prop_test', `${name}.rst`)))
    if (isBuiltIn)
      return `memvet does not implement its CTest property ${name}. Remove the property, or name the test's program itself.`
  }
  const invalid = properties.ENVIRONMENT_MODIFICATION?.find((entry) => !MODIFICATION.test(entry))
  return invalid && `its ENVIRONMENT_MODIFICATION has the invalid entry "${invalid}". Write it as NAME=operation:value.`
}

export function getEnvironmentChanges(properties: CTestProperties): EnvironmentChange[] {
  let changes: EnvironmentChange[] = []
  for (const entry of properties.ENVIRONMENT_MODIFICATION ?? []) {
    const [, name = '', assignment, listKind = '', insertion, value] = MODIFICATION.exec(entry) ?? []
    const operation = (assignment ?? insertion) as EnvironmentChange['operation'] | 'reset' | undefined
    if (operation === 'reset') changes = changes.filter((change) => change.name !== name)
    else if (operation) changes.push({ operation, name, value, separator: SEPARATORS[listKind] })
  }
  return [...(properties.ENVIRONMENT ?? []).map(parseAssignment), ...changes]
}
