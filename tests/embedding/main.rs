//! Programs that embed a node, one for each release. They show that what was written against it still works.

mod release_0_1;
