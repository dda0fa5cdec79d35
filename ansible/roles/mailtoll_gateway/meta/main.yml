---
dependencies:
  - role: mailtoll
    tags: [install]
