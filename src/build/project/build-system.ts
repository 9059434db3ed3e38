import type { CompilerFlag } from '../compiler-flags.ts'
import type { BuildTree } from './build-tree.ts'

/** A library that a project can build. Its paths are as the build system sees them, in the tree. */
export interface LibraryTarget {
  name: string
  kind: 'static' | 'shared' | 'object' | 'interface'
  sources: string[]
  isInstalled: boolean
  /** Whether the target belongs to another project that this one bundles. */
  isBundled?: boolean
}

export interface ProjectOutline {
  name: string
  targets: LibraryTarget[]
  /** The headers and header directories that the project installs. */
  installed: string[]
}

/** What a program needs in order to use a target. */
export interface UsageRequirements {
  flags: CompilerFlag[]
  /** Paths of archives, shared objects and object files. */
  libraries: string[]
  ldflags: string[]
  /** Sources that the target leaves to its users to compile. */
  sources: string[]
}

export interface BuildSystem {
  /** Runs once, in an empty build directory, since each tool caches results that a second run would not update. */
  configure(tree: BuildTree): Promise<void>
  readOutline(tree: BuildTree): Promise<ProjectOutline>
  build(tree: BuildTree, target: LibraryTarget): Promise<UsageRequirements>
}
