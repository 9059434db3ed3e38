import type { EnvironmentChange } from './registered-test.ts'

export function applyEnvironmentChanges(base: NodeJS.ProcessEnv, changes: EnvironmentChange[]): NodeJS.ProcessEnv {
  const environment = { ...base }
  for (const { operation, name, value = '', separator = '', keepsEmptyValue } of changes) {
    const oldValue = environment[name]
    if (operation === 'unset') delete environment[name]
    else if (operation === 'default') environment[name] = oldValue || value
    else if (operation === 'set' || oldValue === undefined || (oldValue === '' && !keepsEmptyValue))
      environment[name] = value
    else environment[name] = operation === 'append' ? oldValue + separator + value : value + separator + oldValue
  }
  return environment
}

/** Parses "NAME=value". A name alone unsets the variable. */
export function parseAssignment(assignment: string): EnvironmentChange {
  const [, name = assignment, value] = /^([^=]*)=(.*)$/s.exec(assignment) ?? []
  return { operation: value === undefined ? 'unset' : 'set', name, value }
}
