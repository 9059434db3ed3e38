import { memvet } from 'memvet/vitest'

export default { plugins: [memvet({ project: true })] }
