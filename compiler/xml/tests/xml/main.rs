mod queries;
mod schemas;
