import { requireLazily } from '../../src/entries/basics.ts'

/** `import` of commander takes 1.5 times as long as `require`, and `memvet test` cannot start before it loads. */
export const { CommanderError, createCommand, InvalidArgumentError, Option } = requireLazily(
  'commander',
) as typeof import('commander')
