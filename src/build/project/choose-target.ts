import { createOptionError } from '../../options.ts'
import type { LibraryTarget } from './build-system.ts'
import { describeProject, type Project } from './detect-build-system.ts'

/** If two targets share a name, the static one is preferred, since its hidden functions can be called too. */
const KIND_PREFERENCE: LibraryTarget['kind'][] = ['static', 'shared', 'object', 'interface']

/** Returns the project's own libraries, excluding object libraries and bundled dependencies where possible. */
export function getMainTargets(targets: LibraryTarget[]): LibraryTarget[] {
  const tiers = [
    targets.filter(({ kind, isBundled }) => !isBundled && (kind === 'static' || kind === 'shared')),
    targets.filter(({ kind }) => kind !== 'interface'),
    targets,
  ]
  return deduplicateByName(tiers.find((tier) => tier.length > 0) ?? [])
}

function deduplicateByName(targets: LibraryTarget[]): LibraryTarget[] {
  const sorted = targets.toSorted((a, b) => KIND_PREFERENCE.indexOf(a.kind) - KIND_PREFERENCE.indexOf(b.kind))
  return sorted.filter((target) => sorted.find(({ name }) => name === target.name) === target)
}

export function chooseTarget(targets: LibraryTarget[], project: Project): LibraryTarget {
  const requestedName = project.target
  const uniqueTargets = deduplicateByName(targets)
  const [selected, ...otherCandidates] = requestedName
    ? uniqueTargets.filter(({ name }) => name === requestedName)
    : getMainTargets(targets)
  if (selected && otherCandidates.length === 0) return selected
  if (uniqueTargets.length === 0) {
    throw createOptionError(
      `${describeProject(project)} defines no library. Add one, turn one on in the project's "args", or list the C files in "sources" instead.`,
    )
  }
  const problem = requestedName ? `has no library named "${requestedName}"` : 'has several libraries'
  const choices = uniqueTargets.map(({ name }) => name).sort()
  throw createOptionError(
    `${describeProject(project)} ${problem}. Set the project's "target" (--target) to one of: ${choices.join(', ')}.`,
  )
}
